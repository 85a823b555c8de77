// A steel pipe in foam lagging that has sagged, in metres. Mesh it with: gmsh -2 pipe.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.040};
Disk(2) = {0, 0, 0, 0.050};
Disk(3) = {0, -0.015, 0, 0.090};
BooleanDifference(4) = {Surface{2};}{Surface{1}; Delete;};
BooleanDifference(5) = {Surface{3}; Delete;}{Surface{2}; Delete;};
Coherence;
Physical Surface("steel") = {4};
Physical Surface("foam") = {5};
bore() = Curve In BoundingBox{-0.041, -0.041, -1, 0.041, 0.041, 1};
skin() = Abs(CombinedBoundary{Surface{4, 5};});
skin() -= bore();
Physical Curve("inside") = {bore()};
Physical Curve("outside") = {skin()};
Mesh.MeshSizeMax = 0.004;
